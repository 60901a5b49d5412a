"""Strang splitting of reaction and diffusion, in C kernels that are generated from the model."""
