"""Makes a pretrained image classifier robust, while its clean predictions stay near what they were.

The loader normalizes, and eps is still in pixels. By default it fine-tunes timm's ResNet-18 on
scikit-learn's digits, in a few minutes on a CPU. Needs the `timm` extra.
"""

import argparse
import copy

import timm
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, RandomSampler, TensorDataset, random_split
from torchvision import datasets, transforms

from minimax_torch import FALOptimizer, Indexed, Perturbation, choose_ramp, evaluate
from minimax_torch.formulations import drift_bound, robust_loss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="resnet18.a1_in1k", help="a timm name, or local-dir:FOLDER")
parser.add_argument("--data", help="a folder with a subfolder of images for each class")
parser.add_argument("--size", type=int, default=32, help="the images' side; 224 is best on a GPU")
parser.add_argument("--pixels", type=float, default=2, help="eps, in steps of 1/255")
parser.add_argument("--drift", type=float, default=0.1, help="the bound on the mean KL, in nats")
parser.add_argument(
    "--ramp", type=float, nargs=2, help="shares of the run; 0 0 for none. By default it is measured"
)
parser.add_argument("--steps", type=int, default=100, help="of each of the two stages")
parser.add_argument("--batch-size", type=int, default=32)
parser.add_argument("--lr", type=float, default=2e-3)
parser.add_argument("--test-size", type=int, default=100)
args = parser.parse_args()
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)

# The model, and data that is normalized as its weights expect.
model = timm.create_model(args.model, pretrained=True)
mean, std = model.pretrained_cfg["mean"], model.pretrained_cfg["std"]
resize, normalize = transforms.Resize((args.size, args.size)), transforms.Normalize(mean, std)
if args.data:
    transform = transforms.Compose([resize, transforms.ToTensor(), normalize])
    dataset = datasets.ImageFolder(args.data, transform)
    classes = len(dataset.classes)
else:
    digits = load_digits()
    grey = resize(torch.tensor(digits.images[:, None] / 16).float()).clamp(0, 1)
    dataset = TensorDataset(normalize(grey.expand(-1, 3, -1, -1)), torch.tensor(digits.target))
    classes = len(digits.target_names)
model.reset_classifier(classes)
model.to(device, memory_format=torch.channels_last)
test_size = min(args.test_size, len(dataset) // 5)
train, test = random_split(dataset, [len(dataset) - test_size, test_size])
sampler = RandomSampler(train, num_samples=args.steps * args.batch_size)
loader = DataLoader(Indexed(train), args.batch_size, sampler=sampler)

# Stage 1: ordinary fine-tuning. Skip it if your model already knows these classes.
optimizer = torch.optim.Adam(model.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3 * args.lr, total_steps=args.steps)
for inputs, labels, _ in loader:
    optimizer.zero_grad()
    F.cross_entropy(model(inputs.to(device)), labels.to(device)).backward()
    optimizer.step()
    schedule.step()
reference = copy.deepcopy(model).eval().requires_grad_(False)

# Stage 2: adversarial training, subject to KL(reference || model) <= drift on clean inputs.
attack = Perturbation("linf", args.pixels / 255, bounds=(0, 1), mean=mean, std=std)
attack.ramp = args.ramp
if args.ramp is None:
    choice = choose_ramp(model, train, attack)
    attack.ramp = choice.ramp
    print(choice)
drift = drift_bound(model, reference, args.drift)
optimizer = FALOptimizer(model.parameters(), attack, total_steps=args.steps)
optimizer.add_constraint(drift, name="drift")
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, args.lr, total_steps=args.steps)
for step, (inputs, labels, index) in enumerate(loader, 1):
    inputs, labels = inputs.to(device), labels.to(device)
    loss = optimizer.step(lambda: robust_loss(model, attack, inputs, labels, index))
    schedule.step()
    if step % 10 == 0:
        print(f"step {step}: loss {loss:.3f}, multiplier {optimizer.multipliers['drift']:.2f}")
print(optimizer.constraint_report())

# A constraint's value is its excess over the bound.
with torch.no_grad():
    excess = [drift(inputs.to(device)) * len(inputs) for inputs, _ in DataLoader(test, 64)]
test_drift = args.drift + sum(excess).item() / len(test)
before, after = (evaluate(network, test, attack) for network in (reference, model))
for name, result in (("before", before), ("after", after)):
    print(f"{name}: clean {result.clean_accuracy:.1%}, robust {result.robust_accuracy:.1%}")
print(f"drift on the test images: {test_drift:.3f} (bound {args.drift})")
