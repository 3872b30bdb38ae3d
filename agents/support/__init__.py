"""What any program might have: files, text, errors, progress, workers, deadlines and plot style."""
