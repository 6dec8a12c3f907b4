"""The objects that a fit returns to the user, and the comparison of several fits.

They label and present what `inference` computes, and leave the layout of tables and plots to
`report`. `Results` in `base.py` is the base of both `ModelAverageResults` and `FlexibleResults`.
"""
