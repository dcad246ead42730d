# fedsp run examples/clouds.yaml --oracle examples/clouds.py:make --data 0 1 2 3
problem: minmax
sites: 4
