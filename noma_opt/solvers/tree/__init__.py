"""Branch and bound, apart from any one relaxation. docs/non-convex.md#the-global-optimum-branch-and-bound"""
