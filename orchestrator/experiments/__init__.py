"""What the theory says about a topology, and how the defences fare on it.

check:    theorem
compare:  presets -> plan -> pool -> worker -> simulation -> store -> table, heatmap
"""
