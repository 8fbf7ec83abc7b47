# With `trainer=gpu`: each step's forward and backward passes are replayed as one CUDA graph.
cuda_graph:
  _target_: vlbr_torch.training.neural.cuda_graph.CudaGraph
