package main

import (
	"math"
	"sync"
)

const parts = 8

func inParts(work func(part int)) {
	var running sync.WaitGroup
	running.Add(parts)
	for part := 0; part < parts; part++ {
		go func(part int) {
			work(part)
			running.Done()
		}(part)
	}
	running.Wait()
}

func sampleMatrix(order, rowWeight, columnWeight int) [][]float64 {
	matrix := make([][]float64, order)
	for i := range matrix {
		row := make([]float64, order)
		for j := range row {
			row[j] = float64((rowWeight*i + columnWeight*j) % 11)
		}
		matrix[i] = row
	}
	return matrix
}

func dot(left, right []float64) (sum float64) {
	right = right[:len(left)]
	for k, value := range left {
		sum += value * right[k]
	}
	return sum
}

func matmul(order int) (checksum int) {
	for round := 0; round < 10; round++ {
		a, bTransposed := sampleMatrix(order, 3, 1), sampleMatrix(order, 1, 3)
		product := make([][]float64, order)
		inParts(func(part int) {
			for i := part; i < order; i += parts {
				left, result := a[i], make([]float64, order)
				for j, right := range bTransposed {
					result[j] = dot(left, right)
				}
				product[i] = result
			}
		})
		for i, row := range product {
			checksum += int(row[(i*7+round)%order])
		}
	}
	return checksum
}

// Indices are masked to the size of the array, which removes the bounds checks.
type pancakes [16]uint8

type flipTotals struct{ checksum, most int }

func (totals *flipTotals) add(checksum, most int) {
	totals.checksum += checksum
	if most > totals.most {
		totals.most = most
	}
}

func countFlips(stack pancakes) (flips int) {
	for top := int(stack[0]); top != 0; flips++ {
		for i, j := 1, top-1; i < j; i, j = i+1, j-1 {
			stack[i&15], stack[j&15] = stack[j&15], stack[i&15]
		}
		next := int(stack[top&15])
		stack[top&15] = uint8(top)
		top = next
	}
	return flips
}

func flipBlock(length, turns int) (totals flipTotals) {
	var order pancakes
	var rotations [len(order)]int
	for i := range order {
		order[i] = uint8((i + turns) % length)
	}
	for sign, last := 1, 0; last < length-1; sign = -sign {
		flips := countFlips(order)
		totals.add(sign*flips, flips)
		for last = 1; last < length-1; last++ {
			for i := 0; i < last; i++ {
				order[i&15], order[(i+1)&15] = order[(i+1)&15], order[i&15]
			}
			if rotations[last]++; rotations[last] <= last {
				break
			}
			rotations[last] = 0
		}
	}
	return totals
}

func fannkuch(length int) int {
	results := make(chan flipTotals, length)
	for turns := 0; turns < length; turns++ {
		go func(turns int) { results <- flipBlock(length, turns) }(turns)
	}
	var totals flipTotals
	for i := 0; i < length; i++ {
		block := <-results
		totals.add(block.checksum, block.most)
	}
	return totals.checksum*100 + totals.most
}

func apply(in []float64, transposed bool) []float64 {
	out := make([]float64, len(in))
	inParts(func(part int) {
		for i := len(in) * part / parts; i < len(in)*(part+1)/parts; i++ {
			sum := 0.0
			for j, value := range in {
				row := i
				if transposed {
					row = j
				}
				sum += value / float64((i+j)*(i+j+1)>>1+row+1)
			}
			out[i] = sum
		}
	})
	return out
}

func spectralNorm(order int) int {
	var v []float64
	u := make([]float64, order)
	for i := range u {
		u[i] = 1
	}
	for step := 0; step < 20; step++ {
		u, v = apply(apply(u, false), true), u
	}
	return int(math.Round(math.Sqrt(dot(u, v)/dot(v, v)) * 1e9))
}
