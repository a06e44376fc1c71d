"""Running a job's tasks: on threads, executors or Dask, with progress and limits."""
