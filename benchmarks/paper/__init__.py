"""The experiments of Tran-Dinh, Li and Cevher's section 4."""
