"""Train from a clone. Start with `python train.py --help`."""

from pisrl_torch.jobs.commands.train import main

if __name__ == "__main__":
    main()
