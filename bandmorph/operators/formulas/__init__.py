"""The expressions of band maths, called formulas here to tell them from graphs of operators.

`syntax` turns text into terms, `programs` binds their names and checks their types, and `running`
hands the program to the one kernel that runs them all. No text is ever run as code.
"""
