"""`UnitValueAIDS`. Imports `core`, and all of `latent` but its model."""
