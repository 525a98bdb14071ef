"""`nlm-stream demo`: a phantom, and the job that denoises it."""
