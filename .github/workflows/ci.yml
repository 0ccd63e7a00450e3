name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # New releases of torch and Triton come without a commit of ours.

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: setup.cfg
      - run: .ci/run
      - uses: actions/upload-pages-artifact@v3
        with:
          path: site

  publish:
    needs: checks
    if: github.ref == 'refs/heads/main' && vars.PUBLISH_DOCS == 'true'
    runs-on: ubuntu-24.04
    concurrency: pages
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v4

  lowest-versions:
    runs-on: ubuntu-24.04
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.10"
          cache: pip
          cache-dependency-path: setup.cfg
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq dataset-fashion-mnist
      - run: .ci/lowest

  newest-versions:
    runs-on: ubuntu-24.04
    timeout-minutes: 75
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq dataset-fashion-mnist
      - run: pip install --no-cache-dir --upgrade --upgrade-strategy eager -e '.[dev]'
      - run: pytest -n 2 && pytest -n 2 --slow && pytest -n 2 --device sim tests/devices
      - name: Run the kernels on the newest Triton, which torch may not ship yet
        run: |
          pip install --upgrade --no-deps triton
          pytest -n 2 tests/kernels tests/emulator && pytest -n 2 --slow tests/kernels
