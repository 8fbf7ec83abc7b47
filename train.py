"""Train a model: python train.py experiment=tokuda"""

from vlbr_torch.training.main import main

if __name__ == "__main__":
    main()
