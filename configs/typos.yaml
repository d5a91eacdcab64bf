# Fine-tunes a small text model against one typo in each text. Set data.name and data.text.
format: 1
epochs: 2
batch_size: 32
data:
  text: text
model:
  name: hf:sentence-transformers/all-MiniLM-L6-v2
attack:
  typos: 1
optimizer:
  base: adamw
  lr: 2e-4
