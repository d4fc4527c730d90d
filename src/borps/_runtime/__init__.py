"""Seeds, threads, executors, progress and the choice of CPU build."""
