"""Records a PyTensor graph as a circuit. Whatever depends on data alone is computed on the way."""
