"""The default method: penalised simulation-error fits of growing order, judged on blocks left out."""
