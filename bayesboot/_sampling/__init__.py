"""`sample`: joins a model, the weights and the execution, and builds the result."""
