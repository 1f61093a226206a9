"""Networks, with their derivatives."""
