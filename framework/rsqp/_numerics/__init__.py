"""The numerical tools that strategies share: KKT systems, their inertia, and dense QPs."""
