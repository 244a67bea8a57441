"""Pickles that outlive a move of the code: they name `noma_opt.Problem`, and not the module that holds it."""
