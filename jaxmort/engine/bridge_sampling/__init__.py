"""The evidence of one population by bridge sampling, as pure functions of its density and its draws."""
