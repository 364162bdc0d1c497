"""Functions on exact domains, solved and evaluated as tasks."""
