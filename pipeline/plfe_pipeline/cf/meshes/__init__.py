"""What files say about unstructured meshes, in each of the conventions that models use."""
