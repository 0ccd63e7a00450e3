"""What `torch-robot check` and benchmarks/gpu.py run on a device.

`trials` compares every kernel with the CPU's answer, `races` times the two routes at each limit of
a GPU, and `steps` times training steps and captures them in CUDA graphs.
"""
