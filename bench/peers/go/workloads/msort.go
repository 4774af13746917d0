package main

// The merge sort on immutable lists of polder/msort.c.

type listCell struct {
	next  *listCell
	value int
}

// The inputs are in the opposite order to the result.
func mergeLists(a, b *listCell, ascending bool) (merged *listCell) {
	for a != nil || b != nil {
		if b == nil || (a != nil && (a.value > b.value) == ascending) {
			merged, a = &listCell{merged, a.value}, a.next
		} else {
			merged, b = &listCell{merged, b.value}, b.next
		}
	}
	return merged
}

func sortList(list *listCell, ascending bool) *listCell {
	if list == nil || list.next == nil {
		return list
	}
	var left, right *listCell
	for ; list != nil; list = list.next {
		left, right = &listCell{right, list.value}, left
	}
	return mergeLists(sortList(left, !ascending), sortList(right, !ascending), ascending)
}

func mergeSort(length int) (checksum int) {
	var list *listCell
	for i, random := 0, 1; i < length; i++ {
		random = random * 48271 % 2147483647
		list = &listCell{list, random}
	}
	for list = sortList(list, true); list != nil; list = list.next {
		checksum = (checksum*31 + list.value) % 1000000007
	}
	return checksum
}
