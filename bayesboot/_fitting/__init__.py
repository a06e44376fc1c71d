"""Finding and judging the least-squares optimum, and refitting it under weights. Arrays only."""
