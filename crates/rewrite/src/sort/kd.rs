//! Splits points in several dimensions into cells of about equal size, each as narrow as may be in all of them.
//!
//! Only the ranks of values count, so skew, long common prefixes and unlike types make no difference. The
//! rewrite grows a tree on a sample and sends all rows down it; `advise` grows one to see what it would skip.

use std::cmp::Ordering;
use std::ops::Range;

/// The share of a value's width that comes from its rows. The rest is the same for every distinct value, since people
/// look up rare values far more often than their rows would suggest.
const BY_ROWS: f64 = 0.25;
/// A value is hot only beside this many others. Among a few, each is bound to hold many rows.
const CROWD: u32 = 16;

/// One dimension of the points.
pub struct Axis {
    /// The rank of each point's value among the distinct ones.
    pub ranks: Vec<u32>,
    /// The position at which each value starts on a line from 0 to 1, and then 1.
    edges: Vec<f32>,
    /// The most points that have one value.
    commonest: u32,
}

impl Axis {
    /// Ranks the points. `compare` takes the indexes of two points.
    pub fn new(points: usize, compare: impl Fn(usize, usize) -> Ordering) -> Self {
        let mut sorted: Vec<_> = (0..points as u32).collect();
        sorted.sort_unstable_by(|&a, &b| compare(a as usize, b as usize));
        let mut ranks = vec![0; points];
        let mut starts = vec![0];
        for (rank, same) in sorted.chunk_by(|&a, &b| compare(a as usize, b as usize).is_eq()).enumerate() {
            same.iter().for_each(|&point| ranks[point as usize] = rank as u32);
            starts.push(starts[rank] + same.len() as u32);
        }
        let per_point = BY_ROWS / points.max(1) as f64;
        let per_value = (1.0 - BY_ROWS) / (starts.len() - 1).max(1) as f64;
        let edge = |(rank, start): (u32, u32)| (per_value * f64::from(rank) + per_point * f64::from(start)) as f32;
        let commonest = starts.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0);
        Self { ranks, commonest, edges: (0..).zip(starts).map(edge).collect() }
    }

    /// Returns the least and the greatest rank of some points.
    fn reach(&self, points: &[u32]) -> [u32; 2] {
        let ranks = points.iter().map(|&point| self.ranks[point as usize]);
        ranks.fold([u32::MAX, 0], |[min, max], rank| [min.min(rank), max.max(rank)])
    }

    fn width(&self, [min, max]: [u32; 2]) -> f64 {
        f64::from(self.edges[max as usize + 1] - self.edges[min as usize]).max(1e-9)
    }

    /// Returns the rank that over half of the points have, if one does.
    fn majority(&self, points: &[u32]) -> Option<(u32, usize)> {
        let ranks = || points.iter().map(|&point| self.ranks[point as usize]);
        let vote = |(leader, lead): (u32, u32), rank| match lead {
            0 => (rank, 1),
            _ => (leader, if rank == leader { lead + 1 } else { lead - 1 }),
        };
        let (leader, _) = ranks().fold((0, 0), vote);
        Some((leader, ranks().filter(|rank| *rank == leader).count())).filter(|(_, count)| 2 * count > points.len())
    }
}

pub struct Cell {
    /// The cell's range of the tree's `points`.
    pub points: Range<usize>,
    /// True if the cell is the first of a block.
    pub starts_block: bool,
    /// The weights with which a tree for just these points goes on as this one would have.
    pub weights: Vec<f64>,
}

enum Node<T> {
    Cell(usize),
    /// A value below the `pivot` goes to the next node, and any other to `high`. Its equals go low if it `is_last_low`.
    Split {
        axis: usize,
        pivot: T,
        is_last_low: bool,
        high: usize,
    },
}

/// A k-d tree. `T` stands for a value. At first it is the index of a point that has it.
pub struct Tree<T> {
    nodes: Vec<Node<T>>,
    /// The points, cell by cell.
    pub points: Vec<u32>,
    /// The cells. Neighbours in this list are mostly neighbours in space.
    pub cells: Vec<Cell>,
}

struct Growth<'a> {
    axes: &'a [&'a Axis],
    weights: &'a [f64],
    sizes: [f64; 2],
    tree: Tree<u32>,
    ranks: Vec<u32>,
}

impl Tree<u32> {
    /// Splits the points into blocks, and those into cells. Neither is over its size, unless its points are all the
    /// same. An axis with twice the weight gets twice the slices.
    pub fn grow(axes: &[&Axis], weights: &[f64], [block, cell]: [f64; 2]) -> Self {
        let count = axes.first().map_or(0, |axis| axis.ranks.len());
        let tree = Self { nodes: Vec::new(), points: (0..count as u32).collect(), cells: Vec::new() };
        let mut growth =
            Growth { axes, weights, sizes: [block.max(1.0), cell.min(block).max(1.0)], tree, ranks: Vec::new() };
        if count > 0 {
            growth.divide(0..count, true);
        }
        growth.tree
    }

    /// Replaces each pivot with its value. `value_of` takes an axis and a point.
    pub fn with_values<T>(self, value_of: impl Fn(usize, usize) -> T) -> Tree<T> {
        let convert = |node| match node {
            Node::Cell(cell) => Node::Cell(cell),
            Node::Split { axis, pivot, is_last_low, high } => {
                Node::Split { axis, pivot: value_of(axis, pivot as usize), is_last_low, high }
            }
        };
        Tree { nodes: self.nodes.into_iter().map(convert).collect(), points: Vec::new(), cells: self.cells }
    }
}

impl<T> Tree<T> {
    /// Returns the cell of any row. `compare` compares the row's value on an axis with a pivot.
    #[inline(always)]
    pub fn cell_of(&self, compare: impl Fn(usize, &T) -> Ordering) -> usize {
        let mut at = 0;
        loop {
            match &self.nodes[at] {
                Node::Cell(cell) => return *cell,
                Node::Split { axis, pivot, is_last_low, high } => {
                    // This step is branch-free, because rows go either way at random.
                    let is_high = compare(*axis, pivot) as i8 >= i8::from(*is_last_low);
                    at = std::hint::select_unpredictable(is_high, *high, at + 1);
                }
            }
        }
    }
}

impl Growth<'_> {
    fn divide(&mut self, part: Range<usize>, starts_block: bool) {
        let points = &self.tree.points[part.clone()];
        let is_block = part.len() as f64 <= self.sizes[0];
        let size = if is_block { self.sizes[1] } else { self.sizes[0] };
        let reaches: Vec<_> = self.axes.iter().map(|axis| axis.reach(points)).collect();
        let weights: Vec<_> =
            (0..reaches.len()).map(|at| self.weights[at] * self.axes[at].width(reaches[at])).collect();
        let varied = (0..reaches.len()).filter(|&at| reaches[at][0] < reaches[at][1]);
        let widest = varied.rev().max_by(|&a, &b| weights[a].total_cmp(&weights[b]));
        let widest = match widest {
            Some(widest) if points.len() as f64 > size => widest,
            _ => {
                self.tree.nodes.push(Node::Cell(self.tree.cells.len()));
                self.tree.cells.push(Cell { points: part, starts_block, weights });
                return;
            }
        };
        let hot = |axis: usize| {
            let is_crowded =
                reaches[axis][1] - reaches[axis][0] >= CROWD && 2 * self.axes[axis].commonest as usize > points.len();
            if !is_crowded {
                return None;
            }
            let (rank, count) = self.axes[axis].majority(points)?;
            (count as f64 >= size).then_some((axis, rank))
        };
        // Each side is to hold a whole number of blocks, or of cells.
        let cells = (points.len() as f64 / size).ceil() as usize;
        let goal = points.len() * (cells / 2) / cells;
        let (axis, rank) = (0..reaches.len()).find_map(hot).unwrap_or_else(|| {
            self.ranks.clear();
            self.ranks.extend(points.iter().map(|&point| self.axes[widest].ranks[point as usize]));
            (widest, *self.ranks.select_nth_unstable(goal).1)
        });

        let points = &mut self.tree.points[part.clone()];
        let ranks = &self.axes[axis].ranks;
        let below = move_forward(points, |point| ranks[point as usize] < rank);
        let through = below + move_forward(&mut points[below..], |point| ranks[point as usize] == rank);
        let is_last_low = below == 0 || (through < points.len() && through.abs_diff(goal) < below.abs_diff(goal));
        let pivot = points[below];
        let middle = part.start + if is_last_low { through } else { below };
        let node = self.tree.nodes.len();
        self.tree.nodes.push(Node::Cell(0));
        self.divide(part.start..middle, starts_block);
        self.tree.nodes[node] = Node::Split { axis, pivot, is_last_low, high: self.tree.nodes.len() };
        self.divide(middle..part.end, !is_block);
    }
}

/// Puts the points that pass first, and counts them. The loop is branch-free, because about half of them pass.
fn move_forward(points: &mut [u32], passes: impl Fn(u32) -> bool) -> usize {
    let mut count = 0;
    for at in 0..points.len() {
        let point = points[at];
        points.swap(at, count);
        count += usize::from(passes(point));
    }
    count
}
