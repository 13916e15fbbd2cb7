"""streamdido in river: python pipelines/river_example.py [SOURCE...]

Without a source it uses simulated surgeries, which say nothing about real patients.
"""

import sys

import pandas as pd
from river import compose, evaluate

import streamdido as sd


def main(sources: list[str]) -> None:
    if not sources:
        print("Simulated data.")
    surgeries = sources or [pd.DataFrame(sd.simulate(seed)) for seed in (1, 2, 3)]
    # SVR is computed from CO, so leave it out. The ridge penalty steadies the first windows.
    pipeline = compose.Discard("svr") | sd.DIDORegressor(l2=0.05)
    metrics = sd.WassersteinMSE() + sd.WassersteinR2()
    evaluate.progressive_val_score(
        sd.WindowDataset(*surgeries), sd.PredictDistribution(pipeline), metrics
    )
    print(metrics)
    print({name: round(alpha, 4) for name, alpha in pipeline[-1].coefficients.items()})


if __name__ == "__main__":
    main(sys.argv[1:])
