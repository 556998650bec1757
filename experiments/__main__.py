from experiments import calibration, carvalho, cho, hazelton, li, yin
from experiments.common import Experiment

if __name__ == "__main__":
    experiment = Experiment.from_arguments()
    for script in (hazelton, li, carvalho, cho, yin, calibration):
        print(f"\n{'=' * 100}\n{script.__doc__}")
        script.main(experiment)
