"""A scikit-learn forest against applicants who restate their job and round up their hours.

The forest has no gradients. `evaluate` tries the moves by forward passes, on made-up records.
"""

import torch
import torch.nn.functional as F
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor, nn

from minimax_torch import Perturbation, evaluate

# The columns are the weekly hours, the years of education, and a job with four values.
torch.manual_seed(0)
hours, education = torch.randint(10, 61, (2300,)), torch.randint(8, 19, (2300,))
job = torch.randint(4, (2300,))
inputs = torch.cat((hours[:, None], education[:, None], F.one_hot(job)), 1).float()
labels = (hours / 10 + education / 2 + job / 3 + torch.randn(2300) / 2 > 10.5).long()
train, test = slice(2000), slice(2000, None)


class Forest(nn.Module):
    """A forest on some of the columns. Its logits are the logarithms of its votes."""

    def __init__(self, columns: slice) -> None:
        super().__init__()
        self.columns = columns
        self.forest = RandomForestClassifier(30, min_samples_leaf=3, random_state=0)
        self.forest.fit(inputs[train, columns].numpy(), labels[train].numpy())

    def forward(self, rows: Tensor) -> Tensor:
        votes = self.forest.predict_proba(rows[:, self.columns].detach().numpy())
        return torch.from_numpy(votes).clamp(min=1e-6).log()


applicant = Perturbation(
    "linf",
    [3, 0, 0, 0, 0, 0],  # the education is on record
    integer=True,
    direction=[1, 0, 0, 0, 0, 0],
    one_hot=[[2, 3, 4, 5]],
)
models = {"all columns": Forest(slice(None)), "without the job": Forest(slice(2))}
results = {}
for name, model in models.items():
    results[name] = result = evaluate(model, (inputs[test], labels[test]), applicant, keep=True)
    print(f"{name}: clean {result.clean_accuracy:.1%}, robust {result.robust_accuracy:.1%}")

result = results["all columns"]
for row in (result.clean & ~result.robust).nonzero()[:3, 0]:
    print(inputs[test][row].int().tolist(), "->", result.adversarial[row].int().tolist())
