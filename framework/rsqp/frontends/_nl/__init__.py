"""AMPL's formats: .nl models, .sol answers, and compiled function libraries."""
