"""How a UFL form depends on its parameters: the ground of proofs, gradients and reduction."""
