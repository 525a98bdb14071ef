"""How a job's output is staged, finished and put in its place."""
