"""PEtab problems as studies.

1. `files` reads the YAML file and the tables' rows. `parameters`, `experiments` and `observations` parse them into
   `Contents`, which has one form for both versions of PEtab.
2. `assembly` builds one model for any set of its experiments, and `readouts` that model's sensors.
3. `study` makes the `Problem` of the experiments that were run, and `design_space` that of the next ones. To that
   `assays` adds new observables, `perturbations` knock-downs, and `targets` what is to be learnt.
4. `writing` saves a design for those as new PEtab tables, and `model_file` the perturbed model.

The petab library gives the schemas. Its loaders are not used: they fetch URLs and hand formulas to SymPy.
"""
