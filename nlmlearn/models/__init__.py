"""The paper's model and the cascade, each with its forward pass and adjoint side by side."""
