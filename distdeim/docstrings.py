"""The descriptions of the parameters that several public functions share."""
