"""What users declare: named inputs, ranges, processes, design variables and their dependence."""
