"""Run a program, and its child processes, under a patch. Nothing here imports NumPy."""
