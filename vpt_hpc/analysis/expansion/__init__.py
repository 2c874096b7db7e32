"""The perturbation series around a point, as an object."""
