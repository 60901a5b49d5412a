"""The equations and objectives, each written once, in UFL."""
