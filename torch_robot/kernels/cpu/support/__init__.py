"""What all kernels build on: compiling, threads, vectors, containers and the record of a plan."""
