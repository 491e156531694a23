"""The likelihood of censored latent shares, and `CensoredAIDS`. Imports `core`."""
