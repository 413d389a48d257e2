"""Ipopt's options."""
