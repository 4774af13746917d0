module polder/bench

go 1.19
