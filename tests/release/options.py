"""What the current client makes for a released one to read. Add a row for each new option."""

# Each row is the data, and options as `Client.fit` takes them: for reading and for training.
OPTIONS = [
    ("ratings", {}),
    ("ratings", {"solver": "krylov", "scheme": "coded", "precision": "float32", "holdout": 0.1}),
    ("ratings", {"solver": "als", "scheme": "replicated", "stragglers": 0, "seed": 1}),
    ("ratings", {"binary": True, "user_damping": 0.5, "item_damping": 0.25, "tolerance": 0}),
    ("ratings", {"objective": "implicit", "alpha": 2, "inner_steps": 2, "regularization": 1}),
    ("ratings", {"objective": "explicit", "bias_regularization": 1, "holdout": 0.1}),
    ("ratings", {"objective": "explicit", "biases": False, "nonnegative": True}),
    ("ratings", {"layout": "ratings", "user": "item", "item": "user", "value": "none"}),
    ("ratings", {"delimiter": ",", "encoding": "cp1252", "decimal": ".", "header": True}),
    ("ratings", {"missing": 1, "duplicates": "max"}),
    ("ratings", {"tune": {"goal": "ranking", "trials": 3}}),
    ("ratings", {"tune": {"goal": "rating", "trials": 2}, "holdout": 0.1}),
    ("ratings", {"duplicates": "latest", "time": "timestamp", "split": "latest", "holdout": 0.1}),
    ("ratings", {"incomplete": "skip", "quote": "none", "drop": "timestamp", "day_first": True}),
    ("ratings", {"horizon": "2h", "repeats": True, "holdout": 0.1}),
    ("ratings", {"horizon": "2h", "repeats": True, "tune": {"trials": 2}}),
    ("ratings", {"next": 1, "holdout": 0.1}),
    ("ratings", {"cutoff": 1_000_045_000, "holdout": 0.1}),
    ("lists", {"layout": "lists"}),
    ("matrix", {"solver": "paper", "h": 2, "precision": "float64"}),
]
