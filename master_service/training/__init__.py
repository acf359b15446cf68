"""From a dataset to a model, in four steps that each hand an immutable value to the next.

    prepare    ratings and options → `Prepared`: the entries to train on, and their `Workload`
    plan       `Workload` → `Plan`, by the job's `Team`
    trainers/  `Prepared` and `Plan` → `Trained`: the factors
    model      `Prepared` and `Trained` → `ModelData`, measured on the holdout

`solvers/` are the equations of the `full` objective, and `products/` computes what they ask for.
"""
