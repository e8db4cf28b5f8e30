"""A model, and how to search it for the shift of a window. Does not know how the model was learned."""
