"""The paper's model, and the space in which its parameters are learned."""
