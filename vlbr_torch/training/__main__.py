"""Training as a module, which Lightning can start again for each further process."""

from vlbr_torch.training.main import main

if __name__ == "__main__":
    main()
