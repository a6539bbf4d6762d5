import torch

# The tests run in parallel processes, on problems too small to gain from threads.
torch.set_num_threads(1)
