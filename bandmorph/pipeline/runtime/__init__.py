"""Where tasks run: threads and clusters, with progress and interruptions."""
