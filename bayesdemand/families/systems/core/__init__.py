"""What all systems share: inputs, the share function and elasticities. Imports no model."""
