"""What any part may need of the machine: compiling, threads, workers, files and the console."""
