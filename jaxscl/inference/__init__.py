"""Standard errors of an unpenalised fit."""
