"""The reaction-diffusion engine: operator and Crank-Nicolson sweeps."""
