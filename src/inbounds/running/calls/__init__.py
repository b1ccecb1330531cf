"""Running the user's code: here, in worker processes, on an executor, or as a program."""
