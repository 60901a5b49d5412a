"""The framework: meshes, PDEs, optimal control and inference. It knows nothing of any application."""
