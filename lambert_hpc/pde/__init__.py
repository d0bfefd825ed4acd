"""The PDE engine, which carries the factors by time steps of their reaction-diffusion equation. See docs/pde.md."""
